//! A node without tokens serves programs and its own pages, and no other page.

use betroth_harness::nodes::Cluster;

#[test]
fn a_page_from_elsewhere_cannot_drive_a_loopback_node() {
    let cluster = Cluster::start(crate::BETROTH, 1);
    let node = &cluster.nodes[0];
    let own = format!("http://{}", node.address);
    let (kind, form) = ("content-type", "application/x-www-form-urlencoded");
    let cases: [(&[(&str, &str)], u16); 12] = [
        (&[], 200),
        (&[(kind, form)], 200),
        (&[(kind, "text/plain;charset=UTF-8"), ("sec-fetch-mode", "cors")], 200),
        (&[("host", "localhost:7401")], 200),
        (&[("host", "[::1]:7401")], 200),
        (&[("origin", &own), ("sec-fetch-site", "same-origin")], 200),
        (&[("origin", "http://elsewhere.test")], 403),
        (&[("origin", "null")], 403),
        (&[("sec-fetch-site", "same-site")], 403),
        (&[("host", "rebound.test:7401"), ("origin", "http://rebound.test:7401")], 403),
        (&[("origin", &own), (kind, form)], 415),
        (&[(kind, "text/plain")], 415),
    ];
    for (headers, status) in cases {
        let http =
            headers.iter().fold(node.http(), |http, (name, value)| http.with_header(name, value));
        let answer = http.post_bytes("/v1/transactions", b"{}");
        assert_eq!(answer.status, status, "{headers:?}: {}", answer.text);
    }

    let page = node.http().with_header("origin", "http://elsewhere.test");
    super::denied(page.post_bytes("/betroth.v1.Admin/DrainNode", &[0; 5]));
    let link = node.http().with_header("sec-fetch-site", "cross-site");
    assert_eq!([link.get("/").status, link.get("/metrics").status], [200, 403]);
}
