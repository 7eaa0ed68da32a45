"""TLS options, and certificate verification against real servers."""

import datetime
import ipaddress
import ssl

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from mavevents import Client, MavEventsError, RedisUnavailable
from mavevents.bus.redis.tls import create_ssl_context
from support.rig import find_free_port


def issue_certificates(host):
    """Return the PEM of a CA, and the PEM of a key and certificate for `host`."""
    authority = trustme.CA()
    return authority.cert_pem.bytes(), authority.issue_cert(host).private_key_and_cert_chain_pem.bytes()


def issue_certificates_without_key_usage():
    """Like `issue_certificates` for 127.0.0.1, but without the extensions that strict verification requires."""
    ca_key = ec.generate_private_key(ec.SECP256R1())
    server_key = ec.generate_private_key(ec.SECP256R1())
    now = datetime.datetime.now(datetime.UTC)

    def sign_certificate(subject, key, extension):
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string("CN=ca"),
            subject_name=x509.Name.from_rfc4514_string(subject),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - datetime.timedelta(days=1),
            not_valid_after=now + datetime.timedelta(days=1),
        )
        certificate = builder.add_extension(extension, critical=True).sign(ca_key, hashes.SHA256())
        return certificate.public_bytes(serialization.Encoding.PEM)

    ca_pem = sign_certificate("CN=ca", ca_key, x509.BasicConstraints(ca=True, path_length=None))
    server_names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    key_pem = server_key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return ca_pem, key_pem + sign_certificate("CN=server", server_key, server_names)


def start_tls_server(rig, ca_pem, server_pem):
    """Return the server's URL, and the URL option that trusts its CA."""
    ca_path = rig.directory / "ca.pem"
    ca_path.write_bytes(ca_pem)
    server_path = rig.directory / "server.pem"
    server_path.write_bytes(server_pem)
    port = find_free_port()
    certificate_options = "--tls-cert-file", server_path, "--tls-key-file", server_path
    try:
        rig.use_server(rig.start_server("--tls-port", port, *certificate_options, "--tls-auth-clients", "no"))
    except AssertionError:
        pytest.skip("this Redis server was built without TLS")
    return f"rediss://127.0.0.1:{port}", f"ssl_ca_certs={ca_path}"


def list_drones(url):
    with Client(url) as client:
        return client.drones()


def test_workers_deliver_events_over_tls(rig):
    url, ca_option = start_tls_server(rig, *issue_certificates("127.0.0.1"))
    rig.start_workers(redis=f"{url}?{ca_option}&ssl_min_version=772")
    vehicle = rig.start_ready_vehicle()
    vehicle.send_counter_events(3)
    rig.assert_all_events_arrive(vehicle)


def test_certificate_of_untrusted_ca_is_rejected(rig):
    url, _ = start_tls_server(rig, *issue_certificates("127.0.0.1"))
    with pytest.raises(RedisUnavailable, match="certificate verify failed"):
        list_drones(url)


def test_certificate_of_other_host_is_rejected_unless_check_is_disabled(rig):
    url, ca_option = start_tls_server(rig, *issue_certificates("other.invalid"))
    with pytest.raises(RedisUnavailable, match="certificate is not valid for"):
        list_drones(f"{url}?{ca_option}")
    assert list_drones(f"{url}?{ca_option}&ssl_check_hostname=false") == []
    assert list_drones(f"{url}?ssl_cert_reqs=none") == []


def test_ca_without_key_usage_is_accepted_unless_strict_flag_is_included(rig):
    url, ca_option = start_tls_server(rig, *issue_certificates_without_key_usage())
    assert list_drones(f"{url}?{ca_option}") == []
    assert (
        list_drones(f"{url.replace('redis', 'valkey')}?{ca_option}&ssl_exclude_verify_flags=VERIFY_X509_STRICT") == []
    )
    with pytest.raises(RedisUnavailable, match="certificate verify failed"):
        list_drones(f"{url}?{ca_option}&ssl_include_verify_flags=VERIFY_X509_STRICT")


def test_verify_flags_are_parsed_in_redis_py_list_syntax():
    options = {
        "ssl_include_verify_flags": "[VERIFY_X509_STRICT, VERIFY_CRL_CHECK_LEAF]",
        "ssl_exclude_verify_flags": "VERIFY_X509_PARTIAL_CHAIN,VERIFY_X509_TRUSTED_FIRST",
        "ssl_validate_ocsp": "False",
    }
    assert create_ssl_context(options).verify_flags == ssl.VERIFY_X509_STRICT | ssl.VERIFY_CRL_CHECK_LEAF


@pytest.mark.parametrize(
    ("option", "expected_message"),
    [
        ("ssl_cert_reqs=sure", "invalid ssl_cert_reqs 'sure' .* expected required, optional or none"),
        ("ssl_check_hostname=maybe", "invalid ssl_check_hostname 'maybe' .* expected true or false"),
        ("ssl_min_version=1.3", "invalid ssl_min_version '1.3' .* 772 for TLS 1.3"),
        ("ssl_exclude_verify_flags=STRICT", "invalid ssl_exclude_verify_flags 'STRICT' .*VERIFY_X509_STRICT"),
        ("ssl_validate_ocsp=true", "does not support OCSP"),
        ("ssl_ca_certs=missing.pem", "cannot use missing.pem for TLS"),
        ("ssl_certfile=missing.pem", "cannot use missing.pem for TLS"),
        ("ssl_ciphers=none", "cannot use ssl_ciphers for TLS"),
    ],
)
def test_unusable_option_is_named_in_error(option, expected_message):
    with pytest.raises(MavEventsError, match=expected_message):
        list_drones(f"rediss://127.0.0.1:{find_free_port()}?{option}")
