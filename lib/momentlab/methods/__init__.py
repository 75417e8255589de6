"""The methods. Each takes a model and gives a result; none plots or touches a file."""
