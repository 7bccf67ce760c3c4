"""What every layer shares: planes, windows, the contract of a method, and reports."""
