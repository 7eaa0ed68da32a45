"""The health worker: computes the verdict, the flight state and the changes of each drone."""
