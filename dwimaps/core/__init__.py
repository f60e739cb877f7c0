"""What every layer shares: acquisitions, scans, parameters, maps and errors."""
