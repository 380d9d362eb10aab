"""File reading, and one LightningDataModule for each kind of data."""
