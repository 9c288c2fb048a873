"""Read SBML: document -> equations, with their events -> the sections of a Problem."""
