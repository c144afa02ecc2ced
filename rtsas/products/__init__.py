"""One module for each thing that a user can ask for: a frozen request, and `run(request, reporter)`."""
