"""Speed, scale and accuracy beside peers. Run ``python -m benchmarks`` from the checkout."""
