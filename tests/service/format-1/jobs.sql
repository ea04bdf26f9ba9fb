BEGIN TRANSACTION;
CREATE TABLE events (
        job TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
        id INTEGER NOT NULL,
        name TEXT NOT NULL,
        data TEXT NOT NULL,
        PRIMARY KEY (job, id)
    ) WITHOUT ROWID;
INSERT INTO "events" VALUES('10a26306f5a03fb5',1,'state','{"id":"10a26306f5a03fb5","state":"queued","status":null,"error":null}');
INSERT INTO "events" VALUES('10a26306f5a03fb5',2,'state','{"id":"10a26306f5a03fb5","state":"running","status":null,"error":null}');
INSERT INTO "events" VALUES('10a26306f5a03fb5',3,'network','{"nodes":[{"name":"north","host":0,"placement":{}},{"name":"east","host":0,"placement":{}},{"name":"south","host":0,"placement":{}}],"edges":[[0,1],[0,2],[1,2]],"edge_count":3}');
INSERT INTO "events" VALUES('10a26306f5a03fb5',4,'progress','{"round":4,"outer_iteration":4,"objective":0.3418434203104825,"gap":0.09860522826642712,"consensus_violation":0.031196069779389952,"messages":102,"bytes":8526,"seconds":1.7108984579999742,"stage":null}');
INSERT INTO "events" VALUES('10a26306f5a03fb5',5,'progress','{"round":16,"outer_iteration":16,"objective":0.3411564531653789,"gap":0.00038674480938272193,"consensus_violation":0.00012086956434338697,"messages":201,"bytes":13686,"seconds":1.7577399490000971,"stage":null}');
INSERT INTO "events" VALUES('10a26306f5a03fb5',6,'progress','{"round":24,"outer_iteration":24,"objective":0.34115644216320273,"gap":1.4873659450742593e-6,"consensus_violation":0.000011588418881098974,"messages":273,"bytes":17526,"seconds":1.7633259590002126,"stage":null}');
INSERT INTO "events" VALUES('10a26306f5a03fb5',7,'progress','{"round":28,"outer_iteration":28,"objective":0.34115644216302876,"gap":3.9200895141089376e-8,"consensus_violation":1.418322870652422e-7,"messages":318,"bytes":20046,"seconds":1.7645749640000759,"stage":null}');
INSERT INTO "events" VALUES('10a26306f5a03fb5',8,'progress','{"round":40,"outer_iteration":40,"objective":0.3411564421630284,"gap":1.662729398610452e-10,"consensus_violation":3.215807589970009e-9,"messages":420,"bytes":25422,"seconds":1.7678596579999066,"stage":null}');
INSERT INTO "events" VALUES('10a26306f5a03fb5',9,'state','{"id":"10a26306f5a03fb5","state":"finished","status":"converged","error":null}');
INSERT INTO "events" VALUES('10a26306f5a03fb5',10,'result','');
INSERT INTO "events" VALUES('a3ff5ea209380b63',1,'state','{"id":"a3ff5ea209380b63","state":"queued","status":null,"error":null}');
INSERT INTO "events" VALUES('b271629259704897',1,'state','{"id":"b271629259704897","state":"queued","status":null,"error":null}');
INSERT INTO "events" VALUES('b271629259704897',2,'state','{"id":"b271629259704897","state":"running","status":null,"error":null}');
INSERT INTO "events" VALUES('b271629259704897',3,'network','{"nodes":[{"name":"north","host":0,"placement":{}},{"name":"east","host":0,"placement":{}},{"name":"south","host":0,"placement":{}}],"edges":[[0,1],[0,2],[1,2]],"edge_count":3}');
INSERT INTO "events" VALUES('b271629259704897',4,'state','{"id":"b271629259704897","state":"failed","status":null,"error":{"kind":"input","message":"node ''north'' (uploaded file): there is no column ''z'', which ''target'' names; if the file has no header, give ''columns''"}}');
INSERT INTO "events" VALUES('d0578d6d4a748dc1',1,'state','{"id":"d0578d6d4a748dc1","state":"queued","status":null,"error":null}');
INSERT INTO "events" VALUES('d0578d6d4a748dc1',2,'state','{"id":"d0578d6d4a748dc1","state":"running","status":null,"error":null}');
INSERT INTO "events" VALUES('d0578d6d4a748dc1',3,'network','{"nodes":[{"name":"north","host":0,"placement":{}},{"name":"east","host":0,"placement":{}},{"name":"south","host":0,"placement":{}}],"edges":[[0,1],[0,2],[1,2]],"edge_count":3}');
INSERT INTO "events" VALUES('d0578d6d4a748dc1',4,'progress','{"round":1,"outer_iteration":0,"objective":0.6502243442333915,"gap":0.35834278119053387,"consensus_violation":0.32212859792889853,"messages":84,"bytes":7743,"seconds":0.27288335399998687,"stage":null}');
INSERT INTO "events" VALUES('d0578d6d4a748dc1',5,'notice','{"kind":"suspended","message":"the service is stopping; the job will go on from its last checkpoint","nodes":[]}');
CREATE TABLE jobs (
        position INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        record TEXT NOT NULL,
        idempotency_key TEXT UNIQUE,
        fingerprint TEXT NOT NULL,
        datasets TEXT NOT NULL,
        starts INTEGER NOT NULL DEFAULT 0
    );
INSERT INTO "jobs" VALUES(1,'10a26306f5a03fb5','{"id":"10a26306f5a03fb5","state":"finished","name":"finished","created":"2026-12-21T07:02:50.514474Z","started":"2026-12-21T07:02:50.524993Z","ended":"2026-12-21T07:02:52.303273Z","status":"converged","error":null,"cancel_requested":false,"progress":{"round":40,"outer_iteration":40,"objective":0.3411564421630284,"gap":1.662729398610452e-10,"consensus_violation":3.215807589970009e-9,"messages":420,"bytes":25422,"seconds":1.7678596579999066,"stage":null},"notice":null}','kept','055c12ef1ec83eff9c47308027428d51786e1c6cd7c47b81cbfd8648c0fcaf7f','["17f9d35d50e45fdaa886bdf9c39f45df", "300c5fac73890a88e8cfc381eb29185f", "c035095092fbaf829a362622c2e60ce8"]',1);
INSERT INTO "jobs" VALUES(2,'b271629259704897','{"id":"b271629259704897","state":"failed","name":"failed","created":"2026-12-21T07:02:52.414117Z","started":"2026-12-21T07:02:52.421105Z","ended":"2026-12-21T07:02:52.454684Z","status":null,"error":{"kind":"input","message":"node ''north'' (uploaded file): there is no column ''z'', which ''target'' names; if the file has no header, give ''columns''"},"cancel_requested":false,"progress":null,"notice":null}',NULL,'','["17f9d35d50e45fdaa886bdf9c39f45df", "300c5fac73890a88e8cfc381eb29185f", "c035095092fbaf829a362622c2e60ce8"]',1);
INSERT INTO "jobs" VALUES(3,'d0578d6d4a748dc1','{"id":"d0578d6d4a748dc1","state":"running","name":"running","created":"2026-12-21T07:02:52.637063Z","started":"2026-12-21T07:02:52.701478Z","ended":null,"status":null,"error":null,"cancel_requested":false,"progress":{"round":1,"outer_iteration":0,"objective":0.6502243442333915,"gap":0.35834278119053387,"consensus_violation":0.32212859792889853,"messages":84,"bytes":7743,"seconds":0.27288335399998687,"stage":null},"notice":{"kind":"suspended","message":"the service is stopping; the job will go on from its last checkpoint","nodes":[]}}',NULL,'','["17f9d35d50e45fdaa886bdf9c39f45df", "300c5fac73890a88e8cfc381eb29185f", "c035095092fbaf829a362622c2e60ce8"]',0);
INSERT INTO "jobs" VALUES(4,'a3ff5ea209380b63','{"id":"a3ff5ea209380b63","state":"queued","name":"queued","created":"2026-12-21T07:02:52.803234Z","started":null,"ended":null,"status":null,"error":null,"cancel_requested":false,"progress":null,"notice":null}',NULL,'','["17f9d35d50e45fdaa886bdf9c39f45df", "300c5fac73890a88e8cfc381eb29185f", "c035095092fbaf829a362622c2e60ce8"]',0);
COMMIT;
PRAGMA user_version = 1;
