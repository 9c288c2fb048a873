"""The sweep of second order. It may use `refinement`.

`solve` goes from a guess to a path, on arrays: by `mesh`, `units`, `start` and `path`. Between the
last two, `interior_point` iterates with a cell in each lane, and takes each `step` by `condensing`
and `riccati`. For a batch, `rounds` refines a whole scenario.
"""
