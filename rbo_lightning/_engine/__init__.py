"""From a module and a batch to the outer objective and its derivatives."""
