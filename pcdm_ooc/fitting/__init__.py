"""The command `fit`: from a file to a model, with each choice made that the user leaves open."""
