"""One loss over several processes. `gather` joins their clouds, by way of `messages`."""
