"""What every layer may use: checks of single numbers and of memory, and writing a file whole."""
