"""All that inspects a traced function: its program, its versions and its likely mistakes."""
