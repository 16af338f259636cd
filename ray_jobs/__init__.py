"""Benchmarks and the paper's studies. They use the public interface only, and are not in the wheel."""
