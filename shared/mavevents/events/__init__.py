"""The events protocol: the receiver, the sender, and a component that sends events."""
