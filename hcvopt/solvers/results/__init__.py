"""What does the user get, and how is it saved?

An Optimum in the user's names and times again. It may use selection and the rooms below that.
"""
