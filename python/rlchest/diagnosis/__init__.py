"""Why did no frame come? A mistake is named only if undoing it makes frames decode."""
