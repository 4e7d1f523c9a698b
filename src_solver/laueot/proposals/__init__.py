"""The kinds of proposal, one in each file. A kind takes a fitted description and yields
`compare.loop.Proposal`s. It screens them cheaply, so that a right description costs little."""
