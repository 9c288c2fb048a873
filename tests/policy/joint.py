"""Solve several problems as one CasADi program, to check the policy tools by other means."""


def solved(opti, objective, scale):
    opti.minimize(1e3 * objective / scale)
    ipopt = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}
    opti.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, ipopt)
    return opti.solve()
