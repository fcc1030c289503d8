"""`bd.compiled`: record a call, put it into real arithmetic, and let Inductor fuse it."""
