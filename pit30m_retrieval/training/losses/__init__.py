"""One module a loss, each naming its class `LOSS`."""
