"""Variances of estimates: model-based, cluster-robust, degrees of freedom and design effects."""
