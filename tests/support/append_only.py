"""Encodes commands as Redis writes them to an append-only file."""


def encode_command(*arguments):
    values = [argument.encode() if isinstance(argument, str) else argument for argument in arguments]
    return b"*%d\r\n" % len(values) + b"".join(b"$%d\r\n%s\r\n" % (len(value), value) for value in values)


def encode_transaction(*encoded_commands):
    return b"".join([encode_command("MULTI"), *encoded_commands, encode_command("EXEC")])
