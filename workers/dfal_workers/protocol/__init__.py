"""Everything that a site can be asked, and every reply. It is data alone, but for `LoadCode`.

The replies' fields are all that leaves a node for the driver.
`docs/reference/privacy.md` lists them.
"""
