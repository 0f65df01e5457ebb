"""The functions behind the commands that neither train nor fit."""
