package transport

import (
	"crypto/x509"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

var (
	chainCount = flag.Int("chains", 500, "how many random chains to show")
	chainSeed  = flag.Uint64("seed", 1, "the seed of the random chains")
)

// chainMaker combines the limits that the other tests try one at a time.
type chainMaker struct{ *rand.Rand }

func oneOf[T any](r chainMaker, choices ...T) T { return choices[r.IntN(len(choices))] }

// some keeps each edit with the given percentage.
func (r chainMaker) some(percent int, edits ...edit) (kept []edit) {
	for _, e := range edits {
		if r.IntN(100) < percent {
			kept = append(kept, e)
		}
	}
	return kept
}

func (r chainMaker) leafEdits() []edit {
	edits := r.some(2, expired, serversOnly, unknownRule)
	edits = append(edits, r.some(80, policies(r.Perm(4)[:1+r.IntN(2)]...))...)
	return append(edits, r.some(15,
		limitPolicies(r.IntN(4)-1, r.IntN(3)-1),
		hosts(oneOf(r, "test", "a.test", "*.a.test", "b.a.test", "*.test", "ba.test", "a.test.", "10.0.0.1", "10.128.0.1", "::1")),
		emails(oneOf(r, "x@a.test", "y@a.test", "x@b.a.test", `"x"@A.test`, "x..y@a.test", "x@test")),
		uri(oneOf(r, "s://a.test/p", "s://b.a.test:1", "s://u@test", "s://[::1]", "s:opaque", "/path")),
	)...)
}

func (r chainMaker) authorityEdits() []edit {
	sign := func() string { return oneOf(r, "", "!") }
	domain := func() string { return sign() + oneOf(r, "test", "a.test", ".a.test", "b.a.test", "") }
	edits := append(r.leafEdits(), asCA)
	edits = append(edits, r.some(2, mayNotSign)...)
	edits = append(edits, r.some(25, mapPolicy(r.IntN(4), 1+r.IntN(3)), extension(inhibitAnyPolicy, true, r.IntN(2)))...)
	return append(edits, r.some(10,
		anyUsage,
		pathLength(r.IntN(3)),
		constrain("dns", domain(), domain()),
		constrain("uri", domain()),
		constrain("email", oneOf(r, domain(), sign()+"x@a.test")),
		constrain("ip", sign()+oneOf(r, "10.0.0.0/8", "10.0.0.0/9", "::/0")),
	)...)
}

// chain has up to three intermediates. Some are self-issued, and some are shown
// beside a second certificate for the same name and key.
func (r chainMaker) chain(roots []*identity) *identity {
	issuer := oneOf(r, roots...)
	var shown []*identity
	for depth := range r.IntN(4) {
		name := oneOf(r, fmt.Sprint("i", depth), fmt.Sprint("j", depth), issuer.Subject.CommonName)
		next := issuer.issue(name, r.authorityEdits()...)
		shown = append(shown, next)
		if r.IntN(4) == 0 {
			shown = append(shown, oneOf(r, issuer, oneOf(r, roots...)).certify(next.key, name, r.authorityEdits()...))
		}
		issuer = next
	}
	r.Shuffle(len(shown), func(i, j int) { shown[i], shown[j] = shown[j], shown[i] })
	return issuer.issue("c", r.leafEdits()...).showing(shown...)
}

func verifyInGo(id *identity, roots *x509.CertPool) error {
	intermediates := x509.NewCertPool()
	for _, der := range id.chain {
		intermediates.AddCert(must(x509.ParseCertificate(der)))
	}
	_, err := id.Verify(x509.VerifyOptions{Roots: roots, Intermediates: intermediates, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	return err
}

func TestRandomChainsGetTheVerdictsOfGo(t *testing.T) {
	t.Parallel()
	r, pool := chainMaker{rand.New(rand.NewPCG(*chainSeed, 0))}, x509.NewCertPool()
	var roots []*identity
	for n := range 40 {
		roots = append(roots, selfSigned(fmt.Sprint("root ", n), r.authorityEdits()...))
		pool.AddCert(roots[n].Certificate)
	}
	m := start(t, selfSigned("server").flags(t, "", "--trusted-ca-file="+file(t, bundle(roots...)))...)

	refused := 0
	for n := range *chainCount {
		id := r.chain(roots)
		want := verifyInGo(id, pool)
		if want != nil {
			refused++
		}
		if _, got := connect("tcp", m.client, caller(id)); (got == nil) != (want == nil) {
			t.Fatalf("chain %d of -seed=%d: Go says %v, and the member %v\n%s\n%s", n, *chainSeed, want, got, m.Tail(1), id.chainPEM())
		}
	}
	t.Logf("%d of %d chains were refused", refused, *chainCount)
	if refused < *chainCount/5 || refused > *chainCount*4/5 {
		t.Error("the chains are too one-sided to test both verdicts")
	}
}

// Each leaf has one byte changed, and is then signed. A member may be stricter
// than Go about such damage, but never more lenient.
func TestDamagedCertificatesThatGoRefusesAreRefused(t *testing.T) {
	t.Parallel()
	r, pool := chainMaker{rand.New(rand.NewPCG(*chainSeed, 0))}, x509.NewCertPool()
	ca := selfSigned("ca", asCA)
	pool.AddCert(ca.Certificate)
	m := start(t, selfSigned("server").flags(t, "", "--trusted-ca-file="+file(t, bundle(ca)))...)
	whole := ca.issue("c", asCA, pathLength(1), usage(x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth),
		hosts("a.test", "10.0.0.1"), emails("x@a.test"), uri("s://u@a.test:1/p%20?q#f"),
		constrain("dns", "a.test", "!.b.test"), constrain("ip", "10.0.0.0/8"), constrain("email", "x@a.test"), constrain("uri", "a.test"),
		policies(1, 2), mapPolicy(1, 2), limitPolicies(1, 1), extension(inhibitAnyPolicy, true, 1),
		func(c *x509.Certificate) {
			c.KeyUsage, c.Subject.Organization = x509.KeyUsageCertSign, []string{"café"}
			c.OCSPServer, c.CRLDistributionPoints = []string{"http://a.test"}, []string{"http://a.test"}
		})

	refused, stricter := 0, 0
	for n := range *chainCount {
		id, certificate := *whole, *whole.Certificate
		id.Certificate = &certificate
		var change string
		id.rewrite(func(cert *encoded) {
			// Most of a certificate's structure is in its extensions, which come last.
			index := min(r.IntN(3*len(cert.Fields)), len(cert.Fields)-1)
			field := slices.Clone(cert.Fields[index].FullBytes)
			at := r.IntN(len(field))
			change = fmt.Sprintf("field %d, after %x", index, field[max(0, at-12):at])
			field[at] = oneOf(r, field[at]^1<<r.IntN(8), byte(r.IntN(256)))
			change += fmt.Sprintf(", has %02x", field[at])
			cert.Fields[index].FullBytes = field
		})
		parsed, want := x509.ParseCertificate(id.Raw)
		if want == nil {
			want = verifyInGo(&identity{Certificate: parsed}, pool)
		}
		_, got := connect("tcp", m.client, caller(&id))
		switch {
		case want != nil && got == nil:
			t.Errorf("leaf %d of -seed=%d (%s) was admitted, but Go says: %v", n, *chainSeed, change, want)
		case want != nil:
			refused++
		case got != nil:
			stricter++
		}
	}
	t.Logf("of %d leaves, both refused %d, and only the member %d", *chainCount, refused, stricter)
	if refused+stricter > *chainCount*9/10 {
		t.Error("too few leaves were admitted to show that the refusals are for the damage")
	}
}
