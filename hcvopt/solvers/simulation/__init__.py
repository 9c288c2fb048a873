"""What happens under this policy?

Integration with error control, and the replay that judges an optimum. It may use trajectories.
"""
