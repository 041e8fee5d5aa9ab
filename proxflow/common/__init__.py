"""What every stage uses: array types, threads and clocks."""
