"""What a VAR's shocks do. `reading` finds the VAR in a fit, and `signs` rotates its shocks."""
