"""Pure JAX: equations, integration, Newton, the sandwich and the bootstrap. No data frames."""
