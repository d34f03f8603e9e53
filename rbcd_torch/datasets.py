"""These are the test problems of Xie, Wang and Zhang. Their cost is the squared distance."""

from .paper.problems import Dataset, large_line, paper_dataset, paper_pair

__all__ = ["Dataset", "large_line", "paper_dataset", "paper_pair"]
