"""What is a mesh, a curve, a path?

The data that the other rooms hand to each other. It uses only the model and its compiled code.
"""
