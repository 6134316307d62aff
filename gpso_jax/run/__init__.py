"""What surrounds the step: `solve`, ask and tell, host evaluation and progress."""
