"""Our side of each measurement. It runs in a fresh process, so it imports only what a user would."""
