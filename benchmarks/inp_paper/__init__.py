"""The studies of the Interactive Neural Process paper, on our simulators."""
