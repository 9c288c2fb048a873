"""What is the optimum on this mesh, by passes forward and backward in the compiled kernels?

It may use refinement and the rooms below that, but never collocation or IPOPT.
"""
