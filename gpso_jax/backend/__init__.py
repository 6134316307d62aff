"""All that is chosen by the hardware. It knows nothing of problems or searches."""
