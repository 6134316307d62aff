"""Costly black boxes: few calls, noisy answers and failures, against the strongest peers."""
