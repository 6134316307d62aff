"""Rules that move a swarm, and the random draws that they share."""
