"""The named models, each a short declaration of terms."""
