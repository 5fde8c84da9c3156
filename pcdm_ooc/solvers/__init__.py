"""The methods. Each only advances a state: the driver logs, stops and saves for all of them."""
