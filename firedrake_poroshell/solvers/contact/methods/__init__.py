"""The methods that solve a linear contact problem."""
