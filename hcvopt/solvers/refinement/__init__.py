"""Which mesh and which start come next?

The adaptive loop that drives any Method. It may use optimality and the rooms below that.
"""
