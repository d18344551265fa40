"""The exact q(b) of one factor or of nested ones, by adaptive quadrature."""
