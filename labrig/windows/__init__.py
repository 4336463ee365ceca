"""What only Windows needs. Import these modules only there."""
