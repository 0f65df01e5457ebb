"""What `data download` fetches. These modules import no torch."""
