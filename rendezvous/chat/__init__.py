"""Wallets, the requests that they sign, and their chats and groups."""
