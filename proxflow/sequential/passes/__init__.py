"""A Gaussian filter over a whole series in compiled code. Where one declines, the filter takes each step itself."""
