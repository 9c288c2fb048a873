"""The sweep in the reduced space: a large model as a circuit, with a tangent in each lane."""
