"""The experiments of Xie, Wang and Zhang, with our default solver beside each."""
