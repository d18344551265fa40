"""The data as immutable arrays, and the basis of the fixed effects that the loop works in."""
