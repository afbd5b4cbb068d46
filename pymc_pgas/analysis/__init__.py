"""What comes after a fit. This layer reads results and models, and never touches a step."""
