"""The extra outputs: LSL, OSC and band power in the cortex. They run in the monitor's process."""
