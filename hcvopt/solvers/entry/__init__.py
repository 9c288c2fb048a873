"""What may the user ask of one problem?

Each entry point checks its arguments and lowers the Problem. It may use every room but batch.
"""
