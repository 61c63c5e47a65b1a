"""Steps, steady states and rates of change as operations on the tape."""
