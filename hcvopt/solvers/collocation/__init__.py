"""What is the optimum on this mesh, as one sparse nonlinear program for IPOPT?

It may use refinement and the rooms below that, but never the sweep.
"""
