"""What both ends of a site's outbound connection share.

    relay actor ── local socket ── service ══ WebSocket over TLS ══ agent ── host

After a `greeting`, the connection carries `pieces` of channels. A channel joins one relay to one
host for one attempt at a job, and carries the codec's messages by `framing`.
"""
