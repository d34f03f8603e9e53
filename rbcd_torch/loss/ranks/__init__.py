"""One loss over several processes. `gather` joins or shards their clouds, by way of `messages`."""
