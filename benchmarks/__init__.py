"""Speed and memory, side by side with baselines and peer libraries: python -m benchmarks --help"""
